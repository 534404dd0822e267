<!-- A Cornell box: diffuse light and colour bleeding. -->
<scene version="3.0.0">
    <default name="integrator" value="neural_radiosity"/>
    <default name="sampler" value="independent"/>
    <default name="spp" value="64"/>
    <default name="resx" value="256"/>
    <default name="resy" value="256"/>

    <integrator type="$integrator"/>

    <sensor type="perspective">
        <float name="fov" value="39"/>
        <transform name="to_world">
            <lookat origin="0, 1, 3.8" target="0, 1, 0" up="0, 1, 0"/>
        </transform>
        <sampler type="$sampler">
            <integer name="sample_count" value="$spp"/>
        </sampler>
        <film type="hdrfilm">
            <integer name="width" value="$resx"/>
            <integer name="height" value="$resy"/>
            <rfilter type="tent"/>
        </film>
    </sensor>

    <bsdf type="diffuse" id="white">
        <rgb name="reflectance" value="0.75, 0.73, 0.7"/>
    </bsdf>
    <bsdf type="diffuse" id="red">
        <rgb name="reflectance" value="0.6, 0.07, 0.06"/>
    </bsdf>
    <bsdf type="diffuse" id="green">
        <rgb name="reflectance" value="0.12, 0.48, 0.12"/>
    </bsdf>

    <shape type="rectangle" id="floor">
        <transform name="to_world">
            <scale value="1"/><rotate x="1" angle="-90"/><translate value="0, 0, 0"/>
        </transform>
        <ref id="white"/>
    </shape>
    <shape type="rectangle" id="ceiling">
        <transform name="to_world">
            <scale value="1"/><rotate x="1" angle="90"/><translate value="0, 2, 0"/>
        </transform>
        <ref id="white"/>
    </shape>
    <shape type="rectangle" id="back">
        <transform name="to_world">
            <scale value="1"/><translate value="0, 1, -1"/>
        </transform>
        <ref id="white"/>
    </shape>
    <shape type="rectangle" id="left">
        <transform name="to_world">
            <scale value="1"/><rotate y="1" angle="90"/><translate value="-1, 1, 0"/>
        </transform>
        <ref id="red"/>
    </shape>
    <shape type="rectangle" id="right">
        <transform name="to_world">
            <scale value="1"/><rotate y="1" angle="-90"/><translate value="1, 1, 0"/>
        </transform>
        <ref id="green"/>
    </shape>
    <shape type="cube" id="tall">
        <transform name="to_world">
            <scale value="0.28, 0.6, 0.28"/><rotate y="1" angle="20"/><translate value="-0.35, 0.6, -0.3"/>
        </transform>
        <ref id="white"/>
    </shape>
    <shape type="cube" id="short">
        <transform name="to_world">
            <scale value="0.28"/><rotate y="1" angle="-18"/><translate value="0.38, 0.28, 0.35"/>
        </transform>
        <ref id="white"/>
    </shape>
    <shape type="rectangle" id="lamp">
        <transform name="to_world">
            <scale value="0.24"/><rotate x="1" angle="90"/><translate value="0, 1.99, 0"/>
        </transform>
        <ref id="white"/>
        <emitter type="area"><rgb name="radiance" value="19, 15, 9"/></emitter>
    </shape>
</scene>
