<!-- Plates of roughness 0.01 to 0.25 under lamps of three sizes, after Eric Veach. -->
<scene version="3.0.0">
    <default name="integrator" value="neural_radiosity"/>
    <default name="sampler" value="independent"/>
    <default name="spp" value="64"/>
    <default name="resx" value="256"/>
    <default name="resy" value="192"/>

    <integrator type="$integrator"/>

    <sensor type="perspective">
        <float name="fov" value="48"/>
        <transform name="to_world">
            <lookat origin="0, 3, 7" target="0, 1.9, -1" up="0, 1, 0"/>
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

    <bsdf type="diffuse" id="grey">
        <rgb name="reflectance" value="0.4"/>
    </bsdf>
    <bsdf type="diffuse" id="black">
        <rgb name="reflectance" value="0"/>
    </bsdf>
    <bsdf type="roughconductor" id="metal-0">
        <string name="material" value="Al"/>
        <string name="distribution" value="ggx"/>
        <float name="alpha" value="0.01"/>
    </bsdf>
    <bsdf type="roughconductor" id="metal-1">
        <string name="material" value="Al"/>
        <string name="distribution" value="ggx"/>
        <float name="alpha" value="0.04"/>
    </bsdf>
    <bsdf type="roughconductor" id="metal-2">
        <string name="material" value="Al"/>
        <string name="distribution" value="ggx"/>
        <float name="alpha" value="0.1"/>
    </bsdf>
    <bsdf type="roughconductor" id="metal-3">
        <string name="material" value="Al"/>
        <string name="distribution" value="ggx"/>
        <float name="alpha" value="0.25"/>
    </bsdf>

    <shape type="rectangle" id="floor">
        <transform name="to_world">
            <scale value="8"/><rotate x="1" angle="-90"/><translate value="0, 0, 0"/>
        </transform>
        <ref id="grey"/>
    </shape>
    <shape type="rectangle" id="wall">
        <transform name="to_world">
            <scale value="8"/><translate value="0, 4, -4.5"/>
        </transform>
        <ref id="grey"/>
    </shape>
    <shape type="cube" id="plate-0">
        <transform name="to_world">
            <scale value="2.2, 0.02, 0.45"/><rotate x="1" angle="27"/><translate value="0, 1.55, -1.5"/>
        </transform>
        <ref id="metal-0"/>
    </shape>
    <shape type="cube" id="plate-1">
        <transform name="to_world">
            <scale value="2.2, 0.02, 0.45"/><rotate x="1" angle="19"/><translate value="0, 1.05, -0.6"/>
        </transform>
        <ref id="metal-1"/>
    </shape>
    <shape type="cube" id="plate-2">
        <transform name="to_world">
            <scale value="2.2, 0.02, 0.45"/><rotate x="1" angle="13"/><translate value="0, 0.65, 0.4"/>
        </transform>
        <ref id="metal-2"/>
    </shape>
    <shape type="cube" id="plate-3">
        <transform name="to_world">
            <scale value="2.2, 0.02, 0.45"/><rotate x="1" angle="7"/><translate value="0, 0.35, 1.5"/>
        </transform>
        <ref id="metal-3"/>
    </shape>
    <shape type="sphere" id="small-lamp">
        <point name="center" value="-1.6, 3.6, -2.5"/>
        <float name="radius" value="0.06"/>
        <ref id="black"/>
        <emitter type="area"><rgb name="radiance" value="400, 120, 80"/></emitter>
    </shape>
    <shape type="sphere" id="medium-lamp">
        <point name="center" value="0, 3.6, -2.5"/>
        <float name="radius" value="0.2"/>
        <ref id="black"/>
        <emitter type="area"><rgb name="radiance" value="14, 32, 12"/></emitter>
    </shape>
    <shape type="sphere" id="large-lamp">
        <point name="center" value="1.6, 3.6, -2.5"/>
        <float name="radius" value="0.5"/>
        <ref id="black"/>
        <emitter type="area"><rgb name="radiance" value="1.6, 2.6, 6"/></emitter>
    </shape>
</scene>
